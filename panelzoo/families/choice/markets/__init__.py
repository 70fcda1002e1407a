"""The fitted occasions under other marketing, many times over: for prices, the long run and the simulator."""
