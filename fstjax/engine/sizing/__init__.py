"""The plan of a solve: its window, its sizes and its steps. Nothing here is differentiated."""
