"""From a table of text to numbers in standard units: clocks, roots, strikes and vols. `chain.interpret` is the way in.

The table of exchanges and products is in `products`.
"""
