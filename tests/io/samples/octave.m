% Writes octave-text.mat and octave-v7.mat, which hold the same variables.
bs_irs = reshape(1:8, 4, 2) * exp(1i) / 3; bs_users = [1, 2i] / 7; irs_users = exp(1i * (1:4));
irs_targets = sparse([0; 2i; 0; 1]); power = 2; min_sinr = int8(3); max_leakage = Inf;
user_noise = single(0.5); target_noise = 1e-12;
stack = reshape(1:12, 2, 3, 2) * 1i; counts = uint16([1 2; 3 4]); empty = zeros(0, 3);
odd = [NA, -Inf, NaN]; small = single([1i, 2]); flag = true; flags = [true, false];
rising = 0:0.1:0.3; falling = 5:-2:0; unit = 2i * eye(2, 3); few = sparse([0 3; 0 0]);
rows = ['ab '; 'cde']; note = "two\n# name: lines"; blank = '';
data.inner.H = [1 2; 3 4]; data.label = 'é'; data.last = 1i;
cells = {1, 'ab'; [1 2], {7}}; users(1).h = 1; users(2).h = [2 3];
global shared; shared = 3;
save -v7 octave-v7.mat
scale = 2; a_function = @(x) scale * x; clear scale; data.named = @sin; data.after = 4;
order = eye(3)(:, [2 3 1]);
save_header_format_string('# Created by Octave');
save octave-text.mat
