from emulated.devices import backend as backend
from emulated.devices import ledger as ledger
