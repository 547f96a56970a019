"""The benchmarks. Without this file, a package of the same name from Devito would hide them."""
