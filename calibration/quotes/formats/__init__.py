"""From cells of text to a table with one row per option. `layout.arrange` is the way in.

Nothing here reads a number or a time: these modules only find out what each cell is.
"""
