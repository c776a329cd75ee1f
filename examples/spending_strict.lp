\ The rules of spending.lp, and two more that cannot hold with them.
Minimize
 nothing: 0 salaries + 0 rent + 0 travel + 0 training
Subject To
 total: salaries + rent + travel + training = 500
 travel_cap: travel <= 2 training
 fixed_costs: salaries + rent <= 400
 some_travel: travel >= 10
Bounds
 salaries >= 280
 rent >= 90
 training <= 30
End
