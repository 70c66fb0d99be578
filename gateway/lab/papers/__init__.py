"""The papers' hardware of 2009 and their physics, which `simulate` and `emulate` play."""
