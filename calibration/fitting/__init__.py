"""The machinery of a fit: coordinates -> parameters -> prices -> loss, and the search for its minimum."""
