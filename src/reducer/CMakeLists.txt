atomo_layer(reducer SOURCES catalogue.cc ledger.cc reducer.cc worker.cc PUBLIC atomo_collective)
