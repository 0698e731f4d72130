"""Planning a wide-area network for steady demands: what DFSM and its alternatives share."""
