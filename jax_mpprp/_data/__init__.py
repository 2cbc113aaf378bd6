"""Reading what users pass, for every entry point: labels, masks, integers and precision."""
