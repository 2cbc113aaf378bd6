"""Many minimizations at once: engines, threads, devices, and what to do with the results."""
