"""Contracts: one file for each product, with its terms and its rules."""
