"""What a fit varies: the starting model, its parameters as a vector, their ranges, and the search coordinates."""
