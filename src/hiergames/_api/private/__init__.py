"""Leaders who keep their games to themselves, and the coordinator between them."""
