"""The private base: argument checks, tensor helpers, recipes, assignment and override checks."""
