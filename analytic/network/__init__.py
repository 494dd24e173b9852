"""What a network is: the scenario, its region, and the arithmetic that follows from them."""
