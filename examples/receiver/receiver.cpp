// Streams a recording through an exported tracker, with libtorch and no Python:
//
//     receiver tracker.pt2 recording.bin estimate.bin
//
// Both files hold float32, block after block, with each complex number as its two parts. A block of
// the recording is Y [trial, subcarrier, rx, pilot], P [trial, subcarrier, tx, pilot] and noise_var
// [trial]. A block of the estimate is the channel [trial, subcarrier, rx, tx]. The subcarrier axis
// and P are left out if the export has none.

#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <c10/core/InferenceMode.h>
#include <torch/csrc/inductor/aoti_package/model_package_loader.h>

#include <algorithm>
#include <chrono>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <list>
#include <numeric>
#include <sstream>
#include <vector>

using Package = torch::inductor::AOTIModelPackageLoader;
using Path = std::filesystem::path;
using Tensors = std::vector<at::Tensor>;

// A step for the blocks that need no more than its `work`, which is a set of bits.
struct Kind {
  Kind(int64_t work, const Path& path) : work(work), package(path) {}
  int64_t work, blocks = 0;
  Package package;
};

class Tracker {
 public:
  explicit Tracker(Path path) : start(Path(path).replace_extension(".start.pt2")) {
    auto sizes = start.get_metadata();
    std::istringstream listed(sizes["kinds"]);
    for (int64_t work; listed >> work;) {
      const auto suffix = listed.eof() ? ".pt2" : "." + std::to_string(work) + ".pt2";
      kinds.emplace_back(work, Path(path).replace_extension(suffix));
    }
    if (kinds.empty()) kinds.emplace_back(0, path);

    const bool has_pilots = sizes.contains("pilots");
    auto size = [&](const char* name) { return std::stol(sizes.at(name)); };
    auto complex = [&](const char* side) {
      std::vector<int64_t> shape = {size("trials"), size(side), size(has_pilots ? "pilots" : "tx"), 2};
      if (sizes.contains("subcarriers")) shape.insert(shape.begin() + 1, size("subcarriers"));
      return at::empty(shape);
    };
    block = {complex("rx"), at::empty({size("trials")})};
    if (has_pilots) block.insert(block.begin() + 1, complex("tx"));
  }

  // The channel in `block`.
  at::Tensor step() {
    if (state.empty()) state = start.run(block);
    Tensors inputs = block;
    inputs.insert(inputs.end(), state.begin(), state.end());
    // Take the first kind that holds the expected work. If the block needed more, run it again.
    for (int64_t work = reported(state, 1);;) {
      auto holds = [&](const Kind& kind) { return !(work & ~kind.work); };
      Kind& kind = *std::find_if(kinds.begin(), kinds.end(), holds);
      const Tensors outputs = kind.package.run(inputs);  // the channel, its variance, the state
      if (const auto more = reported(outputs, 0)) {
        work |= more;
        continue;
      }
      state.assign(outputs.begin() + 2, outputs.end());
      ++kind.blocks;
      return outputs[0];
    }
  }

  Tensors block;
  std::list<Kind> kinds;  // fastest first; the last serves every block

 private:
  // A state ends with the work that its block lacked, and that which the next is expected to need.
  int64_t reported(const Tensors& tensors, int entry) const {
    return kinds.size() == 1 ? 0 : tensors.back().data_ptr<int64_t>()[entry] & kinds.back().work;
  }

  Package start;
  Tensors state;
};

void stream(const char* package, const char* recording, const char* estimate) {
  Tracker tracker(package);
  size_t length = 0;
  for (const auto& part : tracker.block) length += part.nbytes();
  const auto bytes = std::filesystem::file_size(recording);
  if (bytes == 0 || bytes % length) throw std::runtime_error("the recording is not whole blocks");

  std::ifstream in(recording, std::ios::binary);
  std::ofstream out(estimate, std::ios::binary);
  in.exceptions(std::ios::failbit);
  out.exceptions(std::ios::failbit);
  std::vector<double> micros;
  while (micros.size() < bytes / length) {
    for (const auto& x : tracker.block) in.read(static_cast<char*>(x.data_ptr()), x.nbytes());
    const auto before = std::chrono::steady_clock::now();
    const at::Tensor channel = tracker.step();
    const auto taken = std::chrono::steady_clock::now() - before;
    micros.push_back(std::chrono::duration<double, std::micro>(taken).count());
    out.write(static_cast<const char*>(channel.data_ptr()), channel.nbytes());
  }
  out.close();
  std::sort(micros.begin(), micros.end());
  const auto count = micros.size();
  std::cout << count << " blocks: median " << micros[count / 2] << " us, p99 "
            << micros[count * 99 / 100] << " us, mean "
            << std::reduce(micros.begin(), micros.end()) / count << " us\n";
  if (tracker.kinds.size() == 1) return;
  for (const auto& kind : tracker.kinds) std::cout << "kind " << kind.work << ": " << kind.blocks << " blocks\n";
}

int main(int count, char** arguments) try {
  if (count != 4) throw std::runtime_error("usage: receiver tracker.pt2 recording.bin estimate.bin");
  at::set_num_threads(1);
  c10::InferenceMode no_gradients;
  stream(arguments[1], arguments[2], arguments[3]);
} catch (const std::exception& error) {
  const std::string message = error.what();
  std::cerr << "receiver: " << message.substr(0, message.find('\n')) << '\n';
  return 2;
}
