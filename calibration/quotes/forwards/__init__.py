"""Each expiry's forward and discount factor, from the file or from put-call parity. `term_structure` is the way in."""
