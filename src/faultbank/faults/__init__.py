"""What can break, how it develops over time, and its injection into a log."""
