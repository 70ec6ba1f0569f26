function llr = afbm_detect(d, y, H, noise_var)
% AFBM_DETECT  Run a detector that afbm_torch exported, on one frame y = H*x + w.
%   d = load('detector.mat');
%   llr = afbm_detect(d, d.test_y, d.test_H, d.test_noise_var);   % equals d.test_llr
% y is n-by-1 and H n-by-m. llr is m-by-(bits per symbol): log P(1)/P(0), in 3GPP's bit order.
% MATLAB's decoders, such as ldpcDecode and nrLDPCDecode, want log P(0)/P(1): pass them -llr.
% Symbols have unit energy, and qammod labels its points in another order.
% If d has the field antennas, the rows are those of one antenna after another.
  if ~any(d.format_version == [1, 2, 5, 6]), error('This detector needs the afbm_detect.m exported with it.'); end
  if isfield(d, 'antennas') && mod(numel(y), d.antennas), error('All antennas must have as many rows.'); end
  if numel(y) ~= size(H, 1), error('y must have one entry for each row of H.'); end
  H = double(full(H));
  scale = norm(H, 'fro') / sqrt(size(H, 2));
  if scale == 0, scale = 1; end
  y = double(y(:)) / scale;  H = H / scale;  noise = max(double(noise_var) / scale / scale, 1e-12);
  assumed = noise;
  if isfield(d, 'noise_floor'), assumed = max(noise, d.noise_floor); end
  if strcmp(d.algorithm, 'gabp'), [U, P] = gabp(d, y, H, assumed); else, [U, P] = ep(d, y, H, assumed); end
  llr = llrs(U, P, d.levels);
  if isfield(d, 'checks_residual'), llr = held_to_residual(d, y, H, noise, U, P, llr); end
end

function llr = held_to_residual(d, y, H, noise, U, P, llr)
  % Weakens the LLRs that the residual contradicts. No sign changes, but under lmmse_fallback.
  m = size(H, 2);  [x, v] = denoise(U, P, d.levels);
  matched = H' * (y - H * x);  jacobi = 1 ./ (sum(abs(H).^2, 1).' + noise);
  delta = solve(@(q) H' * (H * q) + noise * q, @(r) jacobi .* r, 3, 0 * matched, matched);
  by_chance = (m + 3 * sqrt(m)) * noise;
  shown = 3 * abs(delta).^2 * (1 - by_chance / max(real(delta' * matched), by_chance));
  wrong = max(shown - v + mean(shown - v), 0) / 2 / (size(llr, 2) * 4 * min(d.levels.^2));
  odds = wrong ./ (1 + wrong);  against = exp(-min(abs(llr), 60));
  doubted = sign(llr) .* log((1 + odds .* against) ./ (odds + against));
  llr(wrong > 0, :) = doubted(wrong > 0, :);
  if isfield(d, 'lmmse_fallback') && any(shown > 0)
    C = inv(H' * H + noise * eye(m));  c = noise * real(diag(C));
    other = llrs(C * (H' * y) ./ c, max(1 ./ c - 1, 0), d.levels);
    claimed = @(L) mean(1 ./ (1 + exp(abs(L(:)))));
    if claimed(other) < claimed(llr), llr = other; end
  end
end

function llr = llrs(U, P, levels)
  bits = log2(numel(levels));  a = levels(:).';
  llr = zeros(numel(U), 2 * bits);
  parts = [real(U), imag(U)];
  for part = 1:2
    logits = 2 * parts(:, part) * a - P * a.^2;
    for bit = 1:bits
      one = bitget(0:numel(a) - 1, bits - bit + 1) == 1;
      llr(:, 2 * bit - 2 + part) = log_sum_exp(logits(:, one)) - log_sum_exp(logits(:, ~one));
    end
  end
end

function [U, P] = gabp(d, y, H, noise)
  inputs = features(H, noise);
  if isfield(d, 'antennas'), [U, P] = node_gabp(d, y, H, noise, inputs); return; end
  if isfield(d, 'strong_edges'), [U, P] = strong_gabp(d, y, H, noise, inputs); return; end
  energy = abs(H).^2;  x = zeros(size(H));  v = ones(size(H));
  for t = 1:d.layers
    residual = y - sum(H .* x, 2);  spread = sum(energy .* v, 2);
    c = controls(d, t, inputs, residual, spread + noise);
    weight = c(3) ./ (max(spread - energy .* v, 0) + noise);
    u = conj(H) .* (residual + H .* x) .* weight;  p = energy .* weight;
    U = sum(u, 1).';  P = sum(p, 1).';
    if t < d.layers
      [new_x, new_v] = denoise(U.' - u, P.' - p, d.levels);
      x = x + c(1) * (new_x - x);  v = v + c(2) * (new_v - v);
    end
  end
end

function [U, P] = strong_gabp(d, y, H, noise, inputs)
  % Edges are k-by-m. Of x and v, row k + 1 is the symbol's own estimate.
  [n, m] = size(H);  k = d.strong_edges;  edges = 1:k;
  padded = [H; zeros(k, m)];
  [~, rows] = sort(abs(padded).^2 .* (1 - 1e-7 * (0:n + k - 1).'), 1, 'descend');  rows = rows(edges, :);
  h = reshape(padded(rows + (n + k) * (0:m - 1)), k, m);  energy = abs(h).^2;  rows(rows > n) = 1;
  row_sums = @(values) accumarray(rows(:), values(:), [n, 1]);
  at_edges = @(values) reshape(values(rows), k, m);
  weak = max(sum(abs(H).^2, 1) - sum(energy, 1), 0);
  near = repmat(0.6 * weak / k, k, 1);  far = weak - sum(near, 1);
  far_rows = max(sum(abs(H).^2, 2) - row_sums(energy + near), 0);
  far_rows = far_rows / max(sum(far_rows), 1e-20);
  weak_variance = @(v) row_sums(near .* v) + far_rows * sum(far .* v);
  x = zeros(k + 1, m);  v = ones(k + 1, m);  onsager = zeros(n, 1);
  for t = 1:d.layers
    own = x(end, :);
    e = y - H * own.' - row_sums(h .* (x(edges, :) - own)) + onsager;
    V = row_sums(energy .* v(edges, :)) + weak_variance(v(end, :)) + noise;
    c = controls(d, t, inputs, e, V);  z = e ./ V;
    weight = c(3) ./ max(at_edges(V) - energy .* v(edges, :), noise);
    u = conj(h) .* (at_edges(e) + h .* x(edges, :)) .* weight;  p = energy .* weight;
    Q = sum(near ./ at_edges(V), 1) + far * sum(far_rows ./ V);
    U = (sum(u, 1) + c(3) * ((H' * z).' - sum(conj(h) .* at_edges(z), 1) + Q .* own)).';
    P = (sum(p, 1) + c(3) * Q).';
    if t < d.layers
      [new_x, new_v] = denoise([U.' - u; U.'], [P.' - p; P.'], d.levels);
      x = x + c(1) * (new_x - x);  v = v + c(2) * (new_v - v);
      onsager = onsager + c(1) * (c(3) * weak_variance(new_v(end, :)) .* z - onsager);
    end
  end
end

function [U, P] = node_gabp(d, y, H, noise, inputs)
  % Edges are n-by-m. Those that are not strong carry the symbol's own estimate, and no message.
  R = d.antennas;  m = size(H, 2);  n = size(H, 1) / R;
  y = reshape(y, n, R).';  h = permute(reshape(H, n, R, m), [2, 3, 1]);
  whole = reshape(sum(abs(h).^2, 1), m, n).';  strong = true(n, m);  k = n;
  if isfield(d, 'strong_edges')
    [~, order] = sort(whole .* (1 - 1e-7 * (0:n - 1).'), 1, 'descend');  [~, place] = sort(order, 1);
    k = d.strong_edges;  strong = place <= k;
  end
  energy = whole .* strong;  weak = sum(whole - energy, 1);
  near = 0.6 * weak / max(k, 1) .* strong;  far = weak - sum(near, 1);
  far_rows = max(sum(whole - energy - near, 2), 0);  far_rows = far_rows / max(sum(far_rows), 1e-20);
  q = h ./ sqrt(sum(abs(h).^2, 1));  q(isnan(q)) = 1 / sqrt(R);  C = zeros(R * R, m);
  for j = 1:m
    own = [reshape(h(:, j, strong(:, j)), R, []), 1e-10 * ones(R, 1)];
    C(:, j) = reshape(own * own', [], 1) / norm(own, 'fro')^2;
  end
  weak_covariance = @(i, v) (q(:, :, i) .* (near(i, :) .* v)) * q(:, :, i)' + far_rows(i) * reshape(C * (far .* v).', R, R);
  x = zeros(n + 1, m);  v = ones(n + 1, m);  onsager = zeros(R, n);   % Row n + 1: the own estimate.
  for t = 1:d.layers
    e = zeros(R, n);  z = e;  traces = zeros(n, 1);  u = zeros(n, m);  p = u;  Q = zeros(1, m);  matched = Q;
    for i = 1:n
      g = h(:, :, i);  e(:, i) = y(:, i) - g * x(i, :).' + onsager(:, i);
      V = (g .* (strong(i, :) .* v(i, :))) * g' + weak_covariance(i, v(end, :)) + noise * eye(R);
      inverse = inv(V);  z(:, i) = inverse * e(:, i);  traces(i) = real(trace(V));
      along = real(sum(conj(q(:, :, i)) .* (inverse * q(:, :, i)), 1));  b = (g' * z(:, i)).';
      weight = strong(i, :) ./ max(1 ./ along - energy(i, :) .* v(i, :), noise);
      p(i, :) = energy(i, :) .* weight;  u(i, :) = b ./ along .* weight + p(i, :) .* x(i, :);
      Q = Q + near(i, :) .* along + far_rows(i) * far .* real(inverse(:)' * C);
      matched = matched + b .* ~strong(i, :);
    end
    c = controls(d, t, inputs, e(:), traces);
    U = c(3) * (sum(u, 1) + matched + Q .* x(end, :)).';  P = c(3) * (sum(p, 1) + Q).';
    if t < d.layers
      [new_x, new_v] = denoise([U.' - c(3) * u; U.'], [P.' - c(3) * p; P.'], d.levels);
      x = x + c(1) * (new_x - x);  v = v + c(2) * (new_v - v);
      for i = 1:n
        onsager(:, i) = onsager(:, i) + c(1) * (c(3) * weak_covariance(i, new_v(end, :)) * z(:, i) - onsager(:, i));
      end
    end
  end
end

function inputs = features(H, noise)
  once = H' * (H * probes(size(H, 2), 4));  twice = H' * (H * once);
  second = log(max(mean(abs(once(:)).^2), 1));  fourth = log(max(mean(abs(twice(:)).^2), 1));
  inputs = [1; clip(-2 * log10(noise) - 4.5, -3, 2.5); min(8 * (second - 0.28), 3); ...
            clip(8 * (fourth - 3.6 * second - 0.25), -3, 3)];
end

function c = controls(d, t, inputs, residual, variance)
  % Rows: damping of the mean, of the variance, and alpha. Columns: misfit 0, 1.
  if isfield(d, 'coefficients')
    c = reshape(d.coefficients(t, :, :), 3, 5) * [inputs, inputs; -1, 1];
    c = [[d.mean_damping_limit; 1] ./ (1 + exp(-c(1:2, :))); exp(c(3, :))];
  else
    damping = [d.mean_damping(:), d.variance_damping(:); 0, 0];
    c = [damping(t, :).'; d.alpha(t)] * [1, 1];
  end
  misfit = norm(residual)^2 / (norm(residual)^2 + sum(variance));
  c = c * [1 - misfit; misfit];
end

function [U, P] = ep(d, y, H, noise)
  m = size(H, 2);  guarded = isfield(d, 'safeguards');  exact = isfield(d, 'exact_up_to') && m <= d.exact_up_to;
  group = min(ceil((1:m).' / d.group_size), max(floor(m / d.group_size), 1));
  pooled = @(values) group_means(values, group);
  r = zeros(m, 1);  v = ones(m, 1);  delta = zeros(m, 2);   % Columns: the data, the probe.
  z = zeros(size(H, 1), 2);
  for t = 1:d.layers
    if isfield(d, 'antennas') && d.antenna_steps > 0, [delta, z] = antenna_start(d, y, H, noise, r, v, z); end
    if exact
      C = inv(H' * H + diag(noise ./ v));  c = noise * real(diag(C));
      P = max(1 ./ c - 1 ./ v, 1e-12);  U = P .* r + C * (H' * (y - H * r)) ./ c;
      U = d.alpha(t) * U;  P = d.alpha(t) * P;
    else
      [U, P, delta] = linear_step(d, t, y, H, noise, r, v, delta, pooled);
    end
    if guarded
      [x, w] = denoise(U, P, d.levels);
      factor = 1 + d.spread_weight(t) * max(pooled((abs(U ./ P - x).^2 + w) .* P) - 1, 0);
      U = U ./ factor;  P = P ./ factor;
    end
    if t == 1, first_P = P; end
    if t == d.layers, break; end
    [x, w] = denoise(U, P, d.levels);
    w = min(clip(d.own_share(t) * w .* P + (1 - d.own_share(t)) * pooled(w .* P), 1e-2, 0.9) ./ P, 2);
    new_r = (x - w .* U) ./ (1 - w .* P);  new_v = d.prior_scale(t) * w ./ (1 - w .* P);
    if t > 1
      new_r = r + d.mean_damping(t - 1) * (new_r - r);  new_v = v + d.variance_damping(t - 1) * (new_v - v);
    end
    delta = [delta(:, 1) + r - new_r, delta(:, 2) .* sqrt(new_v ./ v)];  r = new_r;  v = new_v;
  end
  if guarded
    factor = max(1 + exact * d.doubt(end) * P ./ first_P, P * 4 * min(d.levels.^2) / 40);
    U = U ./ factor;  P = P ./ factor;
  end
end

function [delta, z] = antenna_start(d, y, H, noise, r, v, z)
  images = H * [r, probes(size(H, 2), 1) .* sqrt(v)];  echo = reshape(images(:, 2), [], d.antennas);
  C = echo' * echo / size(echo, 1) + noise * eye(d.antennas);
  precondition = @(e) [reshape(reshape(e(:, 1), size(echo)) / C, [], 1), reshape(reshape(e(:, 2), size(echo)) / C, [], 1)];
  multiply = @(z) H * (v .* (H' * z)) + noise * z;
  z = solve(multiply, precondition, d.antenna_steps, z, [y, 0 * y] - images - multiply(z));
  delta = v .* (H' * z);
end

function [U, P, delta] = linear_step(d, t, y, H, noise, r, v, delta, pooled)
  m = size(H, 2);  energy = max(sum(abs(H).^2, 1).', 1e-12);  probe = probes(m, 1);
  if isfield(d, 'safeguards'), noise = noise + d.annealing(t) * mean(energy .* v); end
  shift = noise ./ v;  scaled = @(residual) residual ./ (energy + shift);  share = 1;
  if isfield(d, 'stream_blocks') && d.stream_blocks
    if mod(m, d.antennas), error('This detector takes as many streams as antennas.'); end
    position = mod(0:m - 1, m / d.antennas);
    inverse = inv(sparse((H' * H) .* (position.' == position) + diag(shift)));
    scaled = @(residual) inverse * residual;
    share = clip((1 ./ real(full(diag(inverse))) - shift) ./ energy, 1e-3, 1);
  end
  residual = H' * ([y, 0 * y] - H * ([r, probe .* sqrt(v)] + delta)) - shift .* delta;
  [delta, residual] = solve(@(q) H' * (H * q) + shift .* q, scaled, d.steps, delta, residual);
  delta = delta + d.last_step(t) * residual ./ (energy + shift);
  removed = clip(pooled(-real(delta(:, 2) .* conj(probe)) ./ sqrt(v)), 1e-9, 1 - 1e-6);
  eta = ones(m, 1);
  for k = 1:3
    s = eta .* share .* energy ./ shift;  odds = max(pooled(s ./ (1 + s)) ./ pooled(1 ./ (1 + s)), 1e-12);
    eta = clip(eta .* removed ./ (1 - removed) ./ odds, 1e-6, 1);
  end
  eta = share .* eta;
  P = max(eta .* energy / noise, 1e-12);  U = P .* r + (P + 1 ./ v) .* delta(:, 1);
  unsolved = pooled(abs(residual(:, 1)).^2 ./ energy) / noise .* eta;
  trust = d.alpha(t) ./ (1 + d.residual_weight(t) * unsolved);
  if isfield(d, 'safeguards')
    excess = max(abs(P .* probe .* sqrt(v) + (P + 1 ./ v) .* delta(:, 2)).^2 ./ P - 1, 0);
    trust = trust ./ (1 + trust * d.error_weight(t) .* excess);
  end
  U = U .* trust;  P = P .* trust;
end

function [x, residual] = solve(multiply, precondition, steps, x, residual)
  % Conjugate gradients. The columns of x share each step's length.
  q = precondition(residual);  rho = real(residual(:)' * q(:));  tiny = rho * eps^2 + 1e-25;
  for k = 1:steps
    Aq = multiply(q);  a = rho / (abs(real(q(:)' * Aq(:))) + tiny);
    x = x + a * q;  residual = residual - a * Aq;
    scaled = precondition(residual);  before = rho;  rho = real(residual(:)' * scaled(:));
    q = scaled + rho / (before + tiny) * q;
  end
end

function [x, v] = denoise(U, P, levels)
  a = reshape(levels, 1, 1, []);  x = 0;  v = 0;
  for unit = [1, 1i]
    logits = 2 * real(U / unit) .* a - P .* a.^2;
    w = exp(logits - max(logits, [], 3));  w = w ./ sum(w, 3);
    centre = sum(w .* a, 3);
    x = x + unit * centre;  v = v + sum(w .* (a - centre).^2, 3);
  end
end

function z = probes(m, count)
  p = 46337;  k = mod((1:m).', p);
  z = exp(2i * pi / p * mod(mod(mod(k.^2, p) .* k, p) * (7919 + 2741 * (0:count - 1)), p));
end

function x = group_means(values, group)
  means = accumarray(group, values) ./ accumarray(group, 1);  x = means(group);
end

function s = log_sum_exp(x)
  peak = max(x, [], 2);  s = peak + log(sum(exp(x - peak), 2));
end

function x = clip(x, low, high)
  x = min(max(x, low), high);
end
