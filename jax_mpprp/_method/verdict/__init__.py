"""Whether a run that has stopped moving is at a minimum, judged without units."""
