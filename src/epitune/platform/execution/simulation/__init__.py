"""The step `simulate`: its request, its plan of scenarios, grid and draws, its precision, and its Dataset."""
