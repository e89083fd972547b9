"""The kinds of step that can take the optimizer's place, one a file. They know torch and an objective, and no more."""
