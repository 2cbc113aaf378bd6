"""One minimization: options, the user's pytrees, the loop, the result and its derivatives."""
