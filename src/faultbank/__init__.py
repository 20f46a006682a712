from faultbank.logs.read import read_log
