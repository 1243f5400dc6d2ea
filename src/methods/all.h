// The Layout variant, the grammar of method strings and the shared test suites follow this list.
#pragma once

#include "methods/auto/method.h"
#include "methods/dense/method.h"
#include "methods/entry/method.h"
#include "methods/fourier/method.h"
#include "methods/hadamard/method.h"
#include "methods/lowrank/method.h"
#include "methods/quantised/method.h"
#include "methods/rows/method.h"
#include "methods/spectral/method.h"
#include "methods/tight/method.h"

namespace atomo {

/// Error messages list the names in this order.
using AllMethods = MethodList<DenseMethod,      //
                              SpectralMethod,   //
                              EntryMethod,      //
                              QuantisedMethod,  //
                              HadamardMethod,   //
                              FourierMethod,    //
                              LowRankMethod,    //
                              TightMethod,      //
                              RowsMethod,       //
                              AutoMethod>;

}  // namespace atomo
