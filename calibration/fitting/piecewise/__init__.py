"""Fits of models that change at each expiry."""
