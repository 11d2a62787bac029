"""The numerical engine: (option, model, market) -> grid and multipliers -> one scan -> read-off."""
