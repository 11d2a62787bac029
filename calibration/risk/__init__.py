"""A book's risk under a fit: Greeks, vega by quote, a hedge, scenarios, and the parts of a change in value."""
