#pragma once

#include <cmath>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "core/text.h"

namespace atomo::perf {

/// Holds the text of one JSON value. Truth values and NaN are strings, as they are in nccl-tests.
class Json {
 public:
  using Members = std::vector<std::pair<std::string_view, Json>>;

  template <class T>
  Json(const T& value) {
    if constexpr (std::is_same_v<T, bool>) {
      text_ = value ? "\"true\"" : "\"false\"";
    } else if constexpr (std::is_integral_v<T>) {
      text_ = std::to_string(value);
    } else if constexpr (std::is_floating_point_v<T>) {
      text_ = std::isfinite(value) ? spell(value) : "\"nan\"";
    } else {
      text_ = quoted(value);
    }
  }
  template <class T>
  Json(const std::optional<T>& value) : text_(value ? Json(*value).text_ : "null") {}

  template <class T>
  Json(const std::vector<T>& values) : text_("[") {
    for (const T& value : values) append(Json(value).text_);
    text_ += ']';
  }

  static Json object(const Members& members) {
    Json json = 0;
    json.text_ = '{';
    for (const auto& [name, value] : members) {
      json.append(quoted(name) + ':' + value.text_);
    }
    json.text_ += '}';
    return json;
  }

  const std::string& text() const { return text_; }

 private:
  void append(const std::string& item) {
    if (text_.size() > 1) text_ += ',';
    text_ += item;
  }

  static std::string quoted(std::string_view raw) {
    constexpr std::string_view kDigits = "0123456789abcdef";
    std::string text(1, '"');
    for (const unsigned char letter : raw) {
      if (letter < 0x20 || letter == '"' || letter == '\\') {
        text += {'\\', 'u', '0', '0', kDigits[letter / 16], kDigits[letter % 16]};
      } else {
        text += static_cast<char>(letter);
      }
    }
    return text + '"';
  }

  std::string text_;
};

}  // namespace atomo::perf
