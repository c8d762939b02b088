"""Why a value is what it is: the routes to the goal, and the effect of each constant."""
