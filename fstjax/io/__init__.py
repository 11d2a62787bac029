"""Tables as people save them, for books of trades and files of quotes alike. Nothing here imports JAX."""
