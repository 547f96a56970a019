"""How a batch is computed: its mesh, rank layout, time and memory."""
