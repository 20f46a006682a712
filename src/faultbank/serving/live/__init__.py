"""Following a running plant: its sources, and the loop that gives their rows a verdict."""
