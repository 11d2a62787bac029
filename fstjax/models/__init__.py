"""Models: each is a characteristic exponent, and knows no contract."""
