"""A first job from shot records alone: `parwri init`."""
