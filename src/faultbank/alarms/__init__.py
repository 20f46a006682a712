"""Alarms that last: their store, their life, and the notices of them."""
