"""From measurements to the blocks that a fit takes: checks, ports, and what is set aside."""
