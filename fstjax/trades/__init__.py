"""Many trades as one: `Portfolio`, its blocks of like trades, and their prices in one scenario after another."""
