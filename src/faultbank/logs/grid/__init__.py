"""From a tidy table to the rows that a model sees: held to a step, and with derived signals."""
