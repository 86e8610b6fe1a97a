// Streams a recording through an exported tracker, with libtorch and no Python:
//
//     receiver tracker.pt2 recording.bin estimate.bin
//
// Both files hold float32, block after block, with each complex number as its two parts. A block of
// the recording is Y [trial, rx, pilot], P [trial, tx, pilot] and noise_var [trial]. A block of the
// estimate is the channel [trial, rx, tx].

#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <c10/core/InferenceMode.h>
#include <torch/csrc/inductor/aoti_package/model_package_loader.h>

#include <algorithm>
#include <chrono>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <vector>

using Package = torch::inductor::AOTIModelPackageLoader;
using Tensors = std::vector<at::Tensor>;

void stream(std::filesystem::path package, const char* recording, const char* estimate) {
  Package step(package), start(package.replace_extension(".start.pt2"));
  auto size = [sizes = step.get_metadata()](const char* name) { return std::stol(sizes.at(name)); };
  const Tensors block = {at::empty({size("trials"), size("rx"), size("pilots"), 2}),
                         at::empty({size("trials"), size("tx"), size("pilots"), 2}),
                         at::empty({size("trials")})};
  const auto length = block[0].nbytes() + block[1].nbytes() + block[2].nbytes();
  const auto bytes = std::filesystem::file_size(recording);
  if (bytes == 0 || bytes % length) throw std::runtime_error("the recording is not whole blocks");

  std::ifstream in(recording, std::ios::binary);
  std::ofstream out(estimate, std::ios::binary);
  in.exceptions(std::ios::failbit);
  out.exceptions(std::ios::failbit);
  Tensors state;
  std::vector<double> micros;
  while (micros.size() < bytes / length) {
    for (const auto& part : block) in.read(static_cast<char*>(part.data_ptr()), part.nbytes());
    if (state.empty()) state = start.run(block);

    const auto before = std::chrono::steady_clock::now();
    Tensors inputs = block;
    inputs.insert(inputs.end(), state.begin(), state.end());
    const Tensors outputs = step.run(inputs);  // the channel, its error variance, the next state
    state.assign(outputs.begin() + 2, outputs.end());
    const auto taken = std::chrono::steady_clock::now() - before;

    micros.push_back(std::chrono::duration<double, std::micro>(taken).count());
    out.write(static_cast<const char*>(outputs[0].data_ptr()), outputs[0].nbytes());
  }
  out.close();
  std::sort(micros.begin(), micros.end());
  std::cout << micros.size() << " blocks: median " << micros[micros.size() / 2] << " us, p99 "
            << micros[micros.size() * 99 / 100] << " us\n";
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
