// Method strings as people type them, and as shells, env files and word processors leave them.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace atomo {

/// In lower case, with ' ' for any kind of white space, '"' for any kind of quote, and ASCII for
/// full-width punctuation.
std::string plain_form(std::string_view text);

/// The words and numbers of `text` as `name:key=value,...`, whatever stood between them.
std::string repunctuated(std::string_view text);

/// The choice that `given` may be a slip for, or nothing.
std::string_view nearest_choice(const std::vector<std::string_view>& choices,
                                std::string_view given);

}  // namespace atomo
