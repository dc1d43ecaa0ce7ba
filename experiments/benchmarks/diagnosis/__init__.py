"""The matrix of kinds of content against kinds of damage, on which the diagnosis is measured."""
