// This stands in for src/methods/all.h. It leaves out most methods, only to compile quickly.
#pragma once

#include "methods/dense/method.h"
#include "methods/quantised/method.h"
#include "sign/method.h"

namespace atomo {

using AllMethods = MethodList<DenseMethod, QuantisedMethod, SignMethod>;

}  // namespace atomo
