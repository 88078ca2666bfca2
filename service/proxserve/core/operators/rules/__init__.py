"""Rules: operators made of operators."""
