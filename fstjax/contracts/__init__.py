"""Contracts: immutable terms, which know no model and hold no pricing code."""
