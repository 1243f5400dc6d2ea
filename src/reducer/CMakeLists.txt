atomo_layer(reducer SOURCES catalogue.cc ledger.cc reducer.cc residuals.cc worker.cc
                    PUBLIC atomo_collective)
