"""All that knows how JAX traces, compiles and caches. Importing the package itself does not import JAX."""
