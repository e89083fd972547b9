"""The recipes' LightningModules, data modules and file readers."""
