"""`etmpc capacity`: how many loops fit on a channel."""
