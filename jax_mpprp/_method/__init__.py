"""The mathematics: pure functions of arrays, which know nothing of the user's pytrees."""
