"""A first job from shot records alone, as `parwri init` writes it."""
