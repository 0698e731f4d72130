"""The experiments of the papers, each with the figures that its paper claims."""
