"""A fit as tables, figures and HTML pages."""
