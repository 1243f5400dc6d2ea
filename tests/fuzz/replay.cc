// Stands in for libFuzzer: gives a target each file of the folders on the command line.
#include <filesystem>
#include <fstream>
#include <vector>

#include "target.h"

int main(int count, char** arguments) {
  int inputs = 0;
  for (int i = 1; i < count; ++i) {
    for (const auto& file : std::filesystem::directory_iterator(arguments[i])) {
      std::fprintf(stderr, "%s\n", file.path().c_str());
      std::vector<uint8_t> input(file.file_size());
      std::ifstream(file.path(), std::ios::binary)
          .read(reinterpret_cast<char*>(input.data()), std::ssize(input));
      LLVMFuzzerTestOneInput(input.data(), input.size());
      ++inputs;
    }
  }
  return inputs > 0 ? 0 : 1;
}
