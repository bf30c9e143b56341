"""One target by one parameter: with noise, without it, or among a list of choices."""
