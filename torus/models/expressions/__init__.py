"""The expression language of models and job files. Text is parsed, never executed."""
