\ The rules for one office's budget, in thousands of euros.
Minimize
 nothing: 0 salaries + 0 rent + 0 travel + 0 training
Subject To
 total: salaries + rent + travel + training = 500
 travel_cap: travel <= 2 training
Bounds
 salaries >= 280
 rent >= 90
 training <= 30
End
