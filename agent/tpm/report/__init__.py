"""Tables, plots and the HTML page. Plots need matplotlib, the extra `plots`."""
