"""The glue between the policy, the solver and a Lightning Trainer."""
